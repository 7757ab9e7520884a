"""Install dasknys as a user would, in clean environments outside the checkout: make test-install"""

import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
[EXAMPLE] = re.findall(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(), re.M | re.S)
FEATURES = {
    "files": "dn.sketch([[1]], 1).save('a.zarr'); dn.load('a.zarr'); import h5py, openpyxl",
    "plot": "dn.nystrom([[1]], 1).plot_spectrum()",
    "xarray": "dn.pca([[1], [2]], 1).to_xarray()",
    "sklearn": "from dasknys.estimators import KernelRidge; KernelRidge().fit([[1]], [1])",
    "mpi": "dn.mpi_client().__enter__()",
    "ucx": "dn.mpi_client(protocol='ucx').__enter__()",
    "cuda12": "from dasknys._cli.main import main; exit(main(['check', '--gpu']))",
}
# The others need an MPI or a GPU, and are only resolved. What they must bring:
BRINGS = {
    "mpi": ["dask-mpi", "mpi4py"],
    "ucx": ["ucxx-cu12"],
    "ucx-cuda13": ["ucxx-cu13"],
    "cuda12": ["cupy-cuda12x", "dask-cuda-2", "nvidia-cublas", "nvidia-cuda-nvrtc"],
    "cuda13": ["cupy-cuda13x", "dask-cuda-2", "nvidia-cublas", "nvidia-cuda-nvrtc"],
}


def run(folder, *arguments, fails=False):
    command = [Path(folder, "env/bin/python"), *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert bool(done.returncode) == fails, done.stdout + done.stderr
    return done.stdout + done.stderr


def install(folder, requirement, *options):
    subprocess.run([sys.executable, "-m", "venv", "--clear", Path(folder, "env")], check=True)
    print("installing", requirement, *options, flush=True)
    return run(folder, "-m", "pip", "install", "--no-compile", *options, requirement)


def main(folder):
    url = f"git+{ROOT.as_uri()}"
    install(folder, url)
    run(folder, "-c", EXAMPLE)
    for extra, feature in FEATURES.items():
        message = run(folder, "-c", f"import dasknys as dn; {feature}", fails=True)
        assert f"dasknys[{extra}]" in message, message
    run(folder, "-m", "pip", "wheel", "--no-deps", url)
    [wheel] = Path(folder).glob("*.whl")

    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    for extra in extras:
        if extra in FEATURES and extra not in BRINGS:
            install(folder, f"{wheel}[{extra}]")
            run(folder, "-c", f"{EXAMPLE}\n{FEATURES[extra]}")
        else:
            resolved = install(folder, f"{wheel}[{extra}]", "--dry-run").split("Would install")[1]
            assert all(name in resolved.replace("_", "-") for name in BRINGS.get(extra, ())), (
                resolved
            )
    print("Every install worked.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch)
