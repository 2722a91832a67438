from der_node.main import main

main()
