from aloha_env.benchmark.cli import main

main()
