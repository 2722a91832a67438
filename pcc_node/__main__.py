from pcc_node.main import main

main()
