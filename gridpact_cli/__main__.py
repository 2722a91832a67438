from gridpact_cli.main import main

main()
