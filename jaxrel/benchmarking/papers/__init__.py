"""The five papers' methods on their own examples. Each module has a `TITLE`, and `rows(full, seed)`."""

from jaxrel.benchmarking.papers import elegbede, kamyab, kaveh, kazemi, zhao

PAPERS = {"elegbede": elegbede, "kamyab": kamyab, "kazemi": kazemi, "zhao": zhao, "kaveh": kaveh}
