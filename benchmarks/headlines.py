"""Write the README's figures, from the tables of the other benchmarks."""

import re

from benchmarks.harness import DOCS, publish, table


def cell(name, row, column):
    """Return the first number in that column, of the row that starts with those words."""
    page = (DOCS / "performance.md").read_text()
    [rows] = re.findall(rf"<!-- {name} -->\n(.*?)<!-- end -->", page, re.S)
    [line] = [each for each in rows.splitlines() if each.startswith(f"| {row}")]
    return float(re.search(r"[\d.]+", line.split("|")[1:-1][column])[0])


def ratio(name, theirs, ours, column):
    return cell(name, theirs, column) / cell(name, ours, column)


def headlines():
    learn, nystroem = "scikit-learn", ("columns", "scikit-learn's", "Our")
    rows = [
        ("PCA of sparse counts", learn, cell("shapes", "Cells", -1)),
        ("PCA of a tall table", learn, cell("shapes", "Table", -1)),
        (
            "PCA of float32 embeddings",
            learn,
            cell("everyday", "`PCA(64)` of 300,000 x 384, float32", 3),
        ),
        ("PCA of a `.bed` file", "plink2", cell("everyday", "`dasknys pca`", 3)),
        ("`TruncatedSVD` of text", learn, cell("everyday", "`TruncatedSVD", 3)),
        ("Eigenpairs of a sparse graph", "SciPy", cell("shapes", "Graph", -1)),
        ("Ordination of a dense table", "scikit-bio", cell("ordination", "300", -1)),
        ("`nystrom`'s two products, at r = 500", "NumPy", cell("peers", "500", -1)),
        ("`Nystroem` of images in floats, at the same error", learn, ratio(*nystroem, 2)),
        ("`Nystroem` of clustered points, at a far lower error", learn, ratio(*nystroem, 3)),
        ("Tuning a kernel regression", learn, ratio("tuning", "`Nystroem`", "`Kernel", 1)),
        (
            "`nystrom` on 16 hosts with slow links",
            "dask.array",
            cell("network", "16", 3) / cell("network", "16", 2),
        ),
    ]
    lines = [(job, peer, f"{speed:.1f}") for job, peer, speed in rows]
    return table(["Job", "Beside", "Our speed over theirs"], *lines)


def main():
    publish("headlines", headlines(), "../README.md")


if __name__ == "__main__":
    main()
