"""The digest by which a cluster's machines compare their code."""

from rigor.runtime.sources import source_digest


def test_it_follows_the_sources_and_nothing_else(tmp_path):
    def digest_with(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
        return source_digest(tmp_path)

    sources = [
        "rigor/a.py",
        "rigor/proof/a.py",
        *(f"rigor/kernels/rigorous/a.{k}" for k in ("pyx", "pxd", "h")),
    ]
    digests = [digest_with(name, text) for name in sources for text in "12"]
    assert len(set(digests)) == len(digests)
    for name in ("rigor/kernels/a.so", "rigor/__pycache__/a.pyc", "rigor/.copies/a.py", "b/a.py"):
        assert digest_with(name, "1") == digests[-1]

    # A checkout, where the kernels are behind a link, agrees with an installed copy.
    (tmp_path / "rigor/kernels").rename(tmp_path / "cython_ext")
    (tmp_path / "rigor/kernels").symlink_to("../cython_ext")
    assert source_digest(tmp_path) == digests[-1]
