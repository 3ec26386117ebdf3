"""Try the cover of a seed, and print what is wrong."""

import sys

from cover.judge import faults
from cover.options import cover

cases = cover(int(sys.argv[1]))
wrong = 0
for case, found in faults(cases):
    wrong += bool(found)
    print("WRONG" if found else "right", case, *found, sep="\n    " if found else " ", flush=True)
print(f"{len(cases) - wrong} of {len(cases)} cases are right")
sys.exit(bool(wrong))
