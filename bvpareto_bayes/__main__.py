"""``python -m bvpareto_bayes``: the same as ``bvpareto``."""

from bvpareto_bayes.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
