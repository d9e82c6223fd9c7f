"""The ordering behind `--joint path`.

`tree` sorts the rows so that nearby ones share a tile: a run of rows that fits in memory. In each
tile, `search` applies `moves` to the tile's `groups`, and then lists the rows group by group.
`borders` chooses rows from several tiles for a second round of that search.

The tree is built on a sample that depends only on the row count. It splits off the data's tails and
puts them first, so that the later cuts fall among dense rows, where they cost little. To measure
what the borders between tiles cost in a table: `python jobs/joint_losses.py --tiles TABLE`.
"""

from microagg_dist.solver.local_search.borders import REGION_TILES, reorder_tile, second_tiles
from microagg_dist.solver.local_search.search import order_tiles, tile_bytes, tile_rows
from microagg_dist.solver.local_search.tree import SAMPLE_ROWS, build_tree, tree_keys

__all__ = [
    "REGION_TILES",
    "SAMPLE_ROWS",
    "build_tree",
    "order_tiles",
    "reorder_tile",
    "second_tiles",
    "tile_bytes",
    "tile_rows",
    "tree_keys",
]
