import sys

from torch_slide.cli import main

sys.exit(main())
