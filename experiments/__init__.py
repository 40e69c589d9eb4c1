"""The five published studies, reproduced, and two experiments of our own. See docs/papers.md."""
