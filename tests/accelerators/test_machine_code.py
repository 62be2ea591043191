"""The estimate of a kernel's time counts the instructions that run on each date."""

import runpy
from pathlib import Path

TARGETS = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "targets.py"))
LISTING = """
        /*0000*/                   LDC R1, c[0x0][0x28] ;
.L_x_1:
        /*0010*/                   DMUL R2, R2, R4 ;
        /*0020*/              @!P0 BRA `(.L_x_0) ;
        /*0030*/                   DADD R2, R2, R6 ;
.L_x_0:
        /*0040*/               @P1 BRA `(.L_x_1) ;
        /*0050*/                   EXIT ;
.L_x_2:
        /*0060*/                   BRA `(.L_x_2);
"""


def test_a_loop_has_its_branches_and_nothing_before_or_after_it():
    assert TARGETS["longest_loop"](LISTING) == 4
