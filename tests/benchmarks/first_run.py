"""What a newcomer waits for: whole processes, each with an empty cache of compiled code.

python tests/benchmarks/first_run.py
"""

from common import header, row, timed  # isort: skip

import os
import subprocess
import sys
import tempfile

SIX = (
    'import quimb_unravel as q; p = q.models.ising(6, 0.5), "1" * 6, [1, 2], {"z": q.Profile("Z")}'
)
ONE = 'import quimb_unravel as q; q.evolve_trajectories({}, [1], {{"z": q.Profile("Z")}}, {})'
ISING, OPTIONS = 'q.models.ising(20, 0.5), "1" * 20', "trajectories=1, max_bond=16"
RUNS = {
    "import quimb.tensor": "import quimb.tensor",
    "Six sites, all three solvers": f"{SIX}; q.evolve_trajectories(*p); q.evolve_mpo(*p); q.evolve_exact(*p)",
    "A trajectory of 20 sites, from a string": ONE.format(ISING, OPTIONS),
    "The same from a quimb MPS": ONE.format(
        "q.models.xx(20, 0.4), q.models.bell_pairs(20)", OPTIONS
    ),
    "From a string, under GEDO": ONE.format(ISING, OPTIONS + ', unraveling="gedo"'),
    "An MPO of 20 sites": f"import quimb_unravel as q; q.evolve_mpo({ISING}, [0.1], {{}}, max_bond=16)",
}


def cold(code):
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        return timed(subprocess.run, [sys.executable, "-c", code], env=environment, check=True)[0]


if __name__ == "__main__":
    header("run", "seconds", "in cold imports of quimb")
    seconds = []
    for name, code in RUNS.items():
        seconds.append(cold(code))
        row(name, seconds[-1], seconds[-1] / seconds[0])
