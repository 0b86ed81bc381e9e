import runpy

from tests.oracles import ROOT


def run_example(name, capsys):
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return capsys.readouterr().out


def test_repeated_squaring_finds_the_largest_entry(capsys):
    found, truth = run_example("largest_entry.py", capsys).splitlines()[-1].split("; ")
    assert found.removeprefix("found ") == truth.removeprefix("brute force gives ")
