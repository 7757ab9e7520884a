"""`dasknys plan` of a file describes the job as it would run."""

import json

import numpy as np
import pytest

from dasknys._cli.main import main
from tests.helpers import with_eigenvalues


def planned(capsys, command):
    assert main([*command.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    "job",
    [
        "nystrom -r 20",
        "nystrom -r 20 --columns uniform",
        "nystrom -r 20 --kernel rbf",
        "sketch -r 20",
        "svd -k 3",
        "pca -k 3 --scale",
        "eigh -k 3",
    ],
)
def test_it_names_the_algorithm_that_then_runs(job, tmp_path, capsys):
    np.save(path := tmp_path / "A.npy", A := with_eigenvalues(0.8 ** np.arange(200)))
    method, flags = job.split(" ", 1)
    forecast = planned(capsys, f"plan {method} {path} {flags}")
    ran = planned(capsys, f"{method} {path} {flags}")
    assert forecast["plan"]["algorithm"] == ran["algorithm"]
    assert forecast["read"] == ("kernel" not in job) * forecast["passes"] * A.nbytes


def test_a_file_that_streams_needs_little_memory(tmp_path, capsys):
    n = 100_000
    np.lib.format.open_memmap(path := tmp_path / "A.npy", "w+", "f4", (n, n))
    forecast = planned(capsys, f"plan {path} -r 100 --workers 4 --threads 2 --memory 4GB")
    assert forecast["read"] == 4 * n * n
    assert 4 * n * 100 / 4 < forecast["memory"] < 1e9
    assert forecast["plan"]["workers"] == 4
    assert main(f"plan {path} -r 50000 --workers 4 --memory 1GB".split()) == 1
    assert "is available" in capsys.readouterr().err
    assert main(f"plan pca {path} -k 5 --workers 4".split()) == 0
    assert "roughly" in capsys.readouterr().out
