from tfp_salmonid.cli import main

main()
