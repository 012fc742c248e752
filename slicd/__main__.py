from slicd.cli import main

main()
