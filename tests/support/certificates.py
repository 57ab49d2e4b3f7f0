"""Changes to a certificate's JSON, which its writer would refuse to make."""

import hashlib
import json
import zipfile


def lines_of(path):
    with zipfile.ZipFile(path) as archive:
        return list(map(json.loads, archive.read("leaves.jsonl").splitlines()))


def with_first_leaf(path, target, change):
    """A copy whose first line is changed in place, with its hash made again."""
    lines = lines_of(path)
    change(lines[0])
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["leaves.jsonl"] = data = "".join(f"{json.dumps(line)}\n" for line in lines).encode()
    manifest = json.loads(members["manifest.json"])
    manifest["sha256"]["leaves.jsonl"] = hashlib.sha256(data).hexdigest()
    with zipfile.ZipFile(target, "w") as archive:
        for name, data in (members | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, data)
    return target
