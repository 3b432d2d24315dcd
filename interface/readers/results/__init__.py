"""Tables of results, such as DESeq2's or limma's."""
