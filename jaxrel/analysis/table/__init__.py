"""`analyze_table`: many cases of one problem, analysed in batches."""
