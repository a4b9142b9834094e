"""Under `links: discover`, links are learnt from what nodes hear, and nodes may join a run."""
