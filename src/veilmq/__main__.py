from veilmq.cli import main

main()
