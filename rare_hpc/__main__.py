import sys

from rare_hpc.cli.main import main

sys.exit(main())
