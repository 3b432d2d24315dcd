from crossde.cli import main

main()
