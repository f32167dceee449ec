from psystem.cli.main import main

main()
