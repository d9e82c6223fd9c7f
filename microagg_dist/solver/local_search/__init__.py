"""The ordering behind `--joint path`.

`tree` sorts the rows so that nearby ones share a cell: a run of rows that fits in memory. In each
cell, `search` applies `moves` to the cell's `groups`, and then lists the rows group by group.
`borders` chooses rows from several cells for a second round of that search.

The tree is built on a sample that depends only on the row count. It splits off the data's tails and
puts them first, so that the later cuts fall among dense rows, where they cost little. To measure
what the borders between cells cost in a table: `python jobs/joint_losses.py --cells TABLE`.
"""

from microagg_dist.solver.local_search.borders import REGION_CELLS, reorder_cell, second_cells
from microagg_dist.solver.local_search.search import cell_bytes, cell_rows, order_cells
from microagg_dist.solver.local_search.tree import SAMPLE_ROWS, build_tree, tree_keys

__all__ = [
    "REGION_CELLS",
    "SAMPLE_ROWS",
    "build_tree",
    "cell_bytes",
    "cell_rows",
    "order_cells",
    "reorder_cell",
    "second_cells",
    "tree_keys",
]
