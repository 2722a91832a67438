from broker.keeper import main

main()
