"""Row samples, and the trees that exact leverage draws descend."""

from ..composite import on, samples, trees

sample_product = on(__package__, samples.sample_product)
merge_draws = on(__package__, samples.merge_draws)
tree_of_forms = on(__package__, trees.tree_of_forms)
tree_of_rows = on(__package__, trees.tree_of_rows)
