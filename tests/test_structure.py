"""What the package's layout promises."""

import subprocess
import sys
from graphlib import TopologicalSorter

import grimp
from helpers import SPECS

HEAVY = "dolfinx gmsh h5py matplotlib meshio mlflow pandas torch distributed"


def test_no_file_is_in_an_import_cycle():
    """Imports inside functions, and those for types alone, count."""
    graph = grimp.build_graph("reprolab", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) > 200


def test_checking_a_spec_loads_no_heavy_library():
    script = (
        "import sys; from reprolab.cli import main; import reprolab.commands.stage\n"
        f"assert main(['check', {str(SPECS / 'square-statistics.yaml')!r}]) == 0\n"
        f"sys.exit(' '.join(set({HEAVY!r}.split()) & sys.modules.keys()) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
