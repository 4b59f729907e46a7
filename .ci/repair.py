"""Usage: repair.py WHEEL FOLDER. Runs auditwheel, and adds the licence of the libgomp it copies."""

import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

#: Where systems keep the GPL and GCC's exception to it: Red Hat's, as in manylinux, and Debian's.
PLACES = [
    ("/usr/share/licenses/libgcc/COPYING3", "/usr/share/licenses/libgcc/COPYING.RUNTIME"),
    ("/usr/share/common-licenses/GPL-3", "/usr/share/doc/libgomp1/copyright"),
]
NOTICE = """This wheel holds a copy of libgomp, GCC's OpenMP runtime, in packconv.libs/.
Copyright (C) Free Software Foundation, Inc.
Licence: GPL-3.0-or-later WITH GCC-exception-3.1. The texts are in this folder.
Source: https://gcc.gnu.org/git/?p=gcc.git;a=tree;f=libgomp
"""


def repair(wheel: Path, folder: str) -> None:
    texts = next((pair for pair in PLACES if all(Path(x).is_file() for x in pair)), None)
    if texts is None:
        sys.exit(f"libgomp's licence was not found; add its files to PLACES in {__file__}")
    licences = "-".join(wheel.name.split("-")[:2]) + ".dist-info/licenses/libgomp"
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copy(wheel, scratch)
        (notice := Path(scratch, "NOTICE")).write_text(NOTICE)
        with zipfile.ZipFile(copy, "a") as archive:  # auditwheel then lists these in RECORD
            for text in notice, *texts:
                archive.write(text, f"{licences}/{Path(text).name}")
        subprocess.run(["auditwheel", "repair", "--wheel-dir", folder, copy], check=True)


if __name__ == "__main__":
    repair(Path(sys.argv[1]), sys.argv[2])
