"""The PTX that an H100 would get agrees with `lax.scan`, when it is run on the CPU."""

import itertools

import pytest

LARGEST_GAP = 1e-11
BACK_ENDS = ["triton", "mosaic"]
MODELS = """ar1-egarch-sstd tgarch-sged aparch-skewt garch21-jsu cgarch-std armax11-gjrx-norm
gas-std gjr-stable ms2-gjr-std ms2-gas-std gray2-gjr-std msx2-garch-norm realgarch-std har-std
gas-gev caviar gas-fz""".split()  # noqa: SIM905
# Each is a pattern, and what replaces its first match in a kernel's loop.
SPOILT = {
    "arithmetic": (r"\bmul(\.rn)?\.f64", r"add\1.f64"),
    "a lost store": (r"\bst\.global[^;]*", "griddepcontrol.wait"),
    "an address": (r"(ld\.global[^[]*\[ *%rd\d+)[^]]*", r"\1 + 4000000000"),
    "alignment": (r"(ld\.global[^[]*\[ *%rd\d+)[^]]*", r"\1 + 1"),
}


def agrees(found, largest_gap=LARGEST_GAP):
    return found["launches"] >= 2 and not found["faults"] and found["gap"] <= largest_gap


@pytest.fixture
def sound_and_spoilt(with_compiler):
    edits = itertools.chain(*SPOILT.values())
    lines = with_compiler("cuda", "run_ptx.py", "triton", "gradient", "gjr-std", *edits)
    return dict(zip(["sound", *SPOILT], lines, strict=True))


@pytest.mark.xdist_group("spoilt")
def test_a_sound_kernel_agrees(sound_and_spoilt):
    assert agrees(sound_and_spoilt["sound"]), sound_and_spoilt


@pytest.mark.xdist_group("spoilt")
@pytest.mark.parametrize("fault", SPOILT)
def test_a_spoilt_instruction_fails(fault, sound_and_spoilt):
    assert not agrees(sound_and_spoilt[fault])
    assert bool(sound_and_spoilt[fault]["faults"]) == (fault in ("an address", "alignment"))


@pytest.mark.parametrize(
    ("back_end", "model"),
    [
        ("mosaic", "gjr-std"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in itertools.product(BACK_ENDS, MODELS)
        ),
    ],
)
def test_values_and_gradients_agree(back_end, model, with_compiler):
    (found,) = with_compiler("cuda", "run_ptx.py", back_end, "gradient", model)
    assert agrees(found), found


@pytest.mark.slow
@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_expanding_windows_agree(back_end, with_compiler):
    (found,) = with_compiler("cuda", "run_ptx.py", back_end, "expanding", "gjr-std")
    assert agrees(found), found


@pytest.mark.slow
@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_a_backtest_agrees(back_end, with_compiler):
    (found,) = with_compiler("cuda", "run_ptx.py", back_end, "backtest", "gjr-std")
    assert agrees(found, 1e-8), found
