"""Which figures the docs show, and under what words."""

from .figures import Figures, number
from .report import machines, table

TENSORLY, PYTTB = "TensorLy, 20 sweeps", "pyttb, 20 sweeps"
# The job, its case, our contender, the peers, and the measure of accuracy.
BESIDE_PEERS = [
    ("CP, names_by_state, five `full` sweeps", "NamesSweeps", "full", ["GenTen"], "error"),
    ("CP, COIL-20", "CoilCP", "default", [PYTTB, TENSORLY], "error"),
    ("Tucker, COIL-20", "CoilTucker", "default", ["pyttb", "TensorLy"], "error"),
    ("Tucker, names_by_state", "NamesTucker", "default", ["pyttb"], "error"),
    ("Ring, COIL-20", "CoilRing", "default", [TENSORLY], "error"),
    ("The same, sampled", "CoilRing", "product-leverage", ["TensorLy, sampled"], "error"),
    ("ID, 50,000 × 1,000, rank 100", "DenseID", "default", ["SciPy", "SciPy, rand=False"], "error"),
    ("CountSketch, CSR of 2e7 nonzeros", "SparseSketch", "CountSketch", ["SciPy"], None),
    ("CountSketch, 500,000 × 200", "DenseSketchC", "CountSketch", ["SciPy"], None),
    ("The same, Fortran order", "DenseSketchF", "CountSketch", ["SciPy"], None),
    ("Cubic features, 10,000 × 784 to 2048", "Polynomial", "drop-in", ["scikit-learn"], None),
    ("8000 × 600 to 2000", "OddPolynomial", "drop-in", ["scikit-learn"], None),
    ("50,000 × 100 to 300", "SmallPolynomial", "drop-in", ["scikit-learn"], None),
    ("Reading 2e7 sorted lines of FROSTT", "ReadSortedText", "load", ["numpy.loadtxt"], None),
    ("The same, unsorted", "ReadText", "load", ["numpy.loadtxt"], None),
    ("Reading a CSV of 1e6 events", "EventTable", "load", ["pandas and from_frame"], None),
]  # fmt: skip
SPARSE_CP = [
    ("9e7 nonzeros in short fibres", "MostNonzeros", "default", ["SPLATT"], "error"),
    ("2e7 of the same", "ManyNonzeros", "default", ["SPLATT"], "error"),
    ("names_by_state", "NamesCP", "default", ["SPLATT", "GenTen"], "error"),
    ("2e6 nonzeros, a mode of 1e5", "LongMode", "default", ["SPLATT", "GenTen"], "error"),
]
SMALLER_DENSE = [
    ("CP, 20×20×20, rank 5", "SmallCall", "default", ["TensorLy"], "error"),
    ("Tucker, faces", "FacesTucker", "default", ["pyttb", "TensorLy"], "error"),
    ("Tucker, hyperspectral image", "ImageTucker", "default", ["pyttb", "TensorLy"], "error"),
    ("Ring, faces", "FacesRing", "default", [TENSORLY], "error"),
    ("Ring, hyperspectral image", "ImageRing", "default", [TENSORLY], "error"),
]
SAMPLED_CP = [
    (name, f"Crossover-{name}", "hybrid-leverage", ["full"], "error")
    for name in ("names_by_state", "2e6", "2e7", "9e7")
]
OTHER_LOSSES = [
    ("CP, faces, 30% hidden", "MaskedFaces", "default", ["TensorLy, 50 sweeps"], "hidden error"),
    ("Poisson CP, flights4, rank 10", "PoissonFlights", "default",
     ["pyttb", "GenTen gcp_sgd, 30 epochs"], "deviance"),
    ("Least squares, 50,000 × 1,000", "TallLeastSquares", "default", ["NumPy"], "residual"),
]  # fmt: skip
HEADLINES = [
    ("Sparse CP, 4.4 million nonzeros", "NamesCP", "default", ["SPLATT", "GenTen"], "error"),
    ("Dense CP, COIL-20", "CoilCP", "default", [PYTTB, TENSORLY], "error"),
    ("Tucker, COIL-20", "CoilTucker", "default", ["pyttb", "TensorLy"], "error"),
    ("Tensor ring, COIL-20", "CoilRing", "default", [TENSORLY], "error"),
    ("ID, 50,000 × 1,000", "DenseID", "default", ["SciPy", "SciPy, rand=False"], "error"),
    ("SVD of that matrix", "DenseSVD", "default", ["scikit-learn"], "value error"),
]
# What is shown, then the cases, the metric, and the contender or the two of a ratio.
ACCURACY = [
    ("CP's median fit over `full`'s: five seeds, the real tensors",
     "FiveSeeds-*", "median fit", "default", "full"),
    ("CP of 2e7 nonzeros from 30 topics: the worst of three fits over that from the true start",
     "PlantedCounts", "fit", "default", "from the 25 largest topics"),
    ("Tucker's fit over `full`'s, names_by_state", "NamesTucker", "fit", "default", "full"),
    ("The same at rank 20, fb15k-237", "KnowledgeGraphTucker", "fit", "default", "full"),
    ("ID error over pivoted QR's: nine real matrices, keeping 10% and 50%",
     "RealID-*", "error", "default", "pivoted QR"),
    ("`exact-leverage`'s fit over `full`'s: flights4, rank 100, 2^16 samples",
     "HighRankCP", "fit", "exact-leverage", "full"),
]  # fmt: skip
ANSWERS = [
    ("The gauntlet on six more seeds: runs", "Gauntlet", "runs", "default"),
    ("Of those, judged wrong", "Gauntlet", "wrong", "default"),
    ("Small dense blocks among 6e6 nonzeros: found, over what `full` finds",
     "HiddenBlocks", "found", "default", "full"),
    ("The time for that, over `full`'s", "HiddenBlocks", "seconds", "default", "full"),
    ("Completion of 600×500×300 at rank 5 from 600,000 entries: the worst unseen error of five",
     "Completion", "unseen error", "default"),
    ("Completion's time from 1e7 entries over 1e6", "CompletionGrowth", "seconds", "1e7", "1e6"),
    ("Memory that masked CP of the faces adds, over their size",
     "MaskedFaces", "peak over tensor", "default"),
]  # fmt: skip
COST = [
    ("CP: `full`'s time over the default's, names_by_state and flights4",
     "FiveSeeds-[nf][al]*", "seconds", "full", "default"),
    ("The same on fb15k-237", "FiveSeeds-fb*", "seconds", "full", "default"),
    ("On icews14 and jf17k, which are smaller", "FiveSeeds-[ij]*", "seconds", "full", "default"),
    ("The default's time over that of the quickest method as accurate: six small problems",
     "EveryMethod-*", "seconds", "auto", "*"),
    ("Dense CountSketch over one read of the array",
     "DenseSketch?", "seconds", "CountSketch", "one read"),
    ("Higher-order count sketch of 400³ over one read",
     "DenseCube", "seconds", "higher-order", "one read"),
    ("Exact CP sweep over one of 2^16 samples, 2e7 nonzeros",
     "SampledSweeps", "seconds per sweep", "full, 2e7", "sampled, 2e7"),
    ("Sampled sweep at 2e7 nonzeros over 2e6",
     "SampledSweeps", "seconds per sweep", "sampled, 2e7", "sampled, 2e6"),
    ("`exact-leverage`'s time over `product-leverage`'s: flights4, rank 100",
     "HighRankCP", "seconds", "exact-leverage", "product-leverage"),
    ("50,000 exact draws from factors of 1e6 rows over 1e4",
     "ExactDraws", "seconds", "1e6 rows", "1e4 rows"),
    ("The same draws, `numpy` backend over `numba`",
     "ExactDraws", "seconds", "1e6 rows, numpy backend", "1e6 rows"),
    ("Time at ten times the input: sparse CP, dense Tucker, ID",
     "[SDM]*Growth", "seconds", "10×", "1×"),
    ("Memory at ten times the input", "[SDM]*Growth", "peak bytes", "10×", "1×"),
    ("Peak memory in reading unsorted text, over the result's size",
     "ReadText", "peak over result", "load"),
    ("Exact CP sweep at 5e7 nonzeros, one Dask worker over two",
     "Workers", "seconds per sweep", "1 worker, 5e7", "2 workers, 5e7"),
    ("Bytes moved in a sweep by two workers, 5e7 nonzeros over 5e6",
     "Workers", "bytes per sweep", "2 workers, 5e7", "2 workers, 5e6"),
    ("Bytes through the client in a sweep, with one worker",
     "Workers", "client bytes", "1 worker, 5e6"),
    ("With two, over that", "Workers", "client bytes", "2 workers, 5e6", "1 worker, 5e6"),
    ("With four, over that", "Workers", "client bytes", "4 workers, 5e6", "1 worker, 5e6"),
    ("Seconds to import the package, after NumPy and SciPy",
     "ImportTime", "import seconds", "import"),
    ("Microseconds of Python in a kernel launch", "Launcher", "median microseconds", "launch"),
]  # fmt: skip
# The same, after what the paper reports.
PAPERS = [
    ("0.234", "Malik, Table 3: KL divergence from exact leverage of product leverage",
     "Divergence", "divergence", "product"),
    ("0.0151", "Of a sketch of 1e3 rows", "Divergence", "divergence", "sketch of 1e3"),
    ("0.0005", "Of 1e4 rows", "Divergence", "divergence", "sketch of 1e4"),
    ("18, at 1e6 rows", "Malik and Becker §6.1.1: Gaussian ID's time over CountSketch's, 2e6 rows",
     "PaperMatrixID", "seconds", "gaussian", "countsketch"),
    ("14, at size 1e5", "§6.2.1: over TensorSketch's, at mode size 2e5",
     "PaperTensorID", "seconds", "gaussian", "tensorsketch"),
    ("200", "Shi and Anandkumar §5.2: contraction, CountSketch's time over the higher-order's",
     "Contraction", "seconds", "CountSketch by FFT", "higher-order"),
    ("above 1", "The same for a Kronecker product",
     "Kronecker", "seconds", "CountSketch by FFT", "higher-order"),
    ("16, at 4.7e9", "Larsen and Kolda §7: exact CP's time over hybrid sampling's, 2e7 nonzeros",
     "ToConvergence", "seconds", "full", "hybrid-leverage"),
    ("usually above 1", "Ma and Solomonik §7.2: fit of CP through Tucker over sampled CP's",
     "PaperTuckerCP", "median fit", "tucker", "product-leverage"),
]  # fmt: skip


def _beside(figures: Figures, case: str, ours: str, peer: str, metric: str | None) -> list[str]:
    """The ratio of times, and the two accuracies."""
    ratio = figures.times(case, peer, ours)
    if not metric:
        return [ratio, ""]
    pair = " / ".join(number(figures.of(case)[name][metric], 4) for name in (ours, peer))
    return [ratio, pair if metric == "error" else f"{metric}: {pair}"]


def beside_peers(figures: Figures, jobs: list[tuple] = BESIDE_PEERS) -> str:
    lines = []
    for job, case, ours, peers, metric in jobs:
        seconds = {name: f"{number(m['seconds'], 2)} s" for name, m in figures.of(case).items()}
        start = [job, seconds[ours]]
        for peer in filter(seconds.__contains__, peers):
            ratio, accuracy = _beside(figures, case, ours, peer, metric)
            bound = figures.bound(case, "seconds", peer, ours)
            lines.append([*start, f"{peer}: {seconds[peer]}", ratio, bound, accuracy])
            start = ["", ""]
    return table(["Job", "Ours", "Peer", "Faster by", "Target", "Error, ours / peer's"], lines)


def headlines(figures: Figures) -> str:
    lines = []
    for job, case, ours, peers, metric in HEADLINES:
        ran = figures.of(case)
        peer = min(filter(ran.__contains__, peers), key=lambda name: ran[name]["seconds"])
        cells = _beside(figures, case, ours, peer, metric)
        lines.append([job, peer, *(cell.replace("**", "") for cell in cells)])
    return table(["Job", "Quickest peer timed", "Faster by", "Error, ours / peer's"], lines)


def svd(figures: Figures) -> str:
    lines, pair = [], ("default", "scikit-learn")
    generated = (f"{kind}SVD" for kind in ("Dense", "Weak", "Square", "Small", "Topic", "Noise"))
    for case in [*generated, *figures.cases("SparseSVD-*")]:
        ran = figures.of(case)
        errors = (
            " / ".join(number(ran[n][what], 2) for n in pair) for what in ("value error", "degrees")
        )
        ratio, bound = figures.times(case, *pair[::-1]), figures.bound(case, "seconds", *pair[::-1])
        svds = figures.times(case, "SciPy svds", "default") if "SciPy svds" in ran else ""
        job = figures.run[case]["title"].removeprefix("SVD ").removeprefix("of ")
        lines.append(
            [
                job[0].upper() + job[1:],
                f"{number(ran['default']['seconds'], 2)} s",
                ratio,
                bound,
                *errors,
                svds,
            ]
        )
    header = "Job|Ours|Faster than scikit-learn by|Target|Value error|Degrees|Faster than `svds` by"
    return table(header.split("|"), lines)


def hidden(figures: Figures) -> str:
    names = "CP", "CP, rank × 3", "Tucker", "ring", "TensorLy", "mean"
    lines = (
        [figures.run[case]["title"], *(figures.text(case, "hidden error", n) for n in names)]
        for case in figures.cases("Hidden[SFR]*")
    )
    return table(["Data", *names[:3], "Ring, rank 3", "TensorLy's CP", "Best mean"], lines)


def large(figures: Figures) -> str:
    lines, pair = [], ("default", "full")
    for case in sorted(figures.cases("Large*"), key=lambda c: (c[5], float(c.split("-")[1]))):
        ran, (model, _, fibres) = figures.of(case), case.removeprefix("Large").split("-")
        is_held_to_pass = figures.bound(case, "passed at", "full")
        lines.append(
            [
                f"{model}, {ran['full']['nonzeros'] / 1e6:.0f}, {fibres}",
                *(f"{number(ran[name]['seconds'], 2)} s" for name in pair),
                figures.times(case, *pair[::-1]),
                figures.bound(case, "seconds", *pair[::-1]),
                figures.text(case, "fit", *pair, digits=4),
                figures.text(case, "passed at", "full", digits=2) if is_held_to_pass else "",
                " / ".join(figures.text(case, "peak over tensor", n, digits=2) for n in pair),
            ]
        )
    header = "Model, million nonzeros, fibres|Default|`full`|Faster by|Target|Fit|Passes at|Memory"
    return table(header.split("|"), lines)


def recovery(figures: Figures) -> str:
    names, families = ("default", "TensorLy", "pyttb"), {}
    for case in figures.cases("Recovery-*"):
        family, order = figures.run[case]["title"].split(": ")[1].rsplit(", order ", 1)
        counts = (str(figures.of(case)[name]["recovered"]) for name in names)
        families.setdefault(family.capitalize(), []).append([order, *counts])
    lines = ([family, *map(", ".join, zip(*rows))] for family, rows in families.items())
    return table(["Family", "Orders", "Ours", *names[1:]], lines)


def sketched_tucker(figures: Figures) -> str:
    names = "HOOI", "exact-leverage", "exact-leverage, random start", "top-leverage", "tensorsketch"
    lines = (
        [
            figures.run[case]["title"].split(", ", 1)[1].split(":")[0].capitalize(),
            *(f"{figures.of(case)[name]['median fit']:.3f}" for name in (*names, "Tucker-TS")),
        ]
        for case in figures.cases("PaperTucker?")
    )
    return table(["Tensor", *names, "Tucker-TS"], lines)


def _listed(figures: Figures, rows: list[tuple[str, ...]]) -> str:
    lines = ([words, figures.text(*which), figures.bound(*which)] for words, *which in rows)
    return table(["Quantity", "Figure", "Target"], lines)


def papers(figures: Figures) -> str:
    lines = ([words, published, figures.text(*which)] for published, words, *which in PAPERS)
    return table(["Experiment", "Published", "Here"], lines)


TABLES = {
    "machine": lambda figures: machines(figures.run),
    "headlines": headlines,
    "peers": beside_peers,
    "sparse": lambda figures: beside_peers(figures, SPARSE_CP),
    "sampled": lambda figures: beside_peers(figures, SAMPLED_CP),
    "smaller": lambda figures: beside_peers(figures, SMALLER_DENSE),
    "large": large,
    "svd": svd,
    "hidden": hidden,
    "losses": lambda figures: beside_peers(figures, OTHER_LOSSES),
    "answers": lambda figures: _listed(figures, ANSWERS),
    "recovery": recovery,
    "accuracy": lambda figures: _listed(figures, ACCURACY),
    "cost": lambda figures: _listed(figures, COST),
    "papers": papers,
    "tucker": sketched_tucker,
}
