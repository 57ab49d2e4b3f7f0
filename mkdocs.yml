# `make site` builds this into site/. It loads nothing from the network, and opens from the disk.
# Browsers allow its search only when it is served, as by `mkdocs serve`.
site_name: rigor
site_description: Proofs that a neural-network controller meets its requirements from every start
strict: true
use_directory_urls: false
hooks: [docs/site/hooks.py]
exclude_docs: site/*.py*
extra_css: [site/manual.css]

theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: false
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list

nav:
  - index.md
  - Guide:
      - tutorial.md
      - undecided.md
      - monte-carlo.md
      - recipes.md
      - python.md
  - Reference:
      - problem-file.md
      - events.md
      - noise.md
      - forever.md
      - networks.md
      - commands.md
      - options.md
      - api.md
      - outputs.md
      - simulation.md
      - event-maps.md
      - arithmetic.md
      - estimate.md
      - training.md
      - glossary.md
  - The proof:
      - trust.md
      - method.md
      - wide-flow.md
      - charts.md
      - certificate.md
      - witness.md
      - testing.md
      - benchmarks.md
  - Development:
      - architecture.md
      - releasing.md
