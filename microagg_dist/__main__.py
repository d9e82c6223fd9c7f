from microagg_dist.cli import main

main()
