from obm_baselines.cli import main

main()
