"""Reading and writing data files: text, Stata, SPSS, SAS, R and Excel."""
