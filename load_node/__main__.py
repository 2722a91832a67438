from load_node.main import main

main()
