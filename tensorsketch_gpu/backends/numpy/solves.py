"""Small symmetric solves, and the update of a CP factor."""

from ..composite import on, solves

gram_power = on(__package__, solves.gram_power)
cp_update = on(__package__, solves.cp_update)
