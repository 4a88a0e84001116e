from stheta.cli import main

main()
