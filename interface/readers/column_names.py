"""What a column's name says that it holds. The patterns are for names as ``cells.bare`` gives them."""

import re

ID = re.compile(
    r"(gene|probe(set)?|feature|protein|sample|ensembl(gene)?|patient|subject)?(id|name)?|idref|(gene)?symbol"
)
OTHER_ID = re.compile(
    r"(majority)?proteinids|protein(group|accession)s?|genes|genenames|(transcript|target|tracking|uniprot)(id)?"
    r"|accession|(hgnc|mgi|hugo)symbol|externalgenename|(entrez|ncbi)(gene)?(id)?"
)
SYMBOL = re.compile(r"(gene|hgnc|mgi|hugo)?symbols?|(external)?genenames?|genes?|identifier")
ROW_NUMBER = re.compile(r"|unnamed\d+|x|index|row|no")
POSITION = re.compile(r"(gene|effective)?length|(gene)?(start|end|stop)(position)?|strand|gweight|gorder")
DESCRIPTION = re.compile(r"chr(om(osome)?)?(name)?|description|genetitle|notes?|comments?")
# Annotations that can hold numbers, and would otherwise pass for samples.
ANNOTATION = re.compile(rf"(entrez|ncbi)(gene)?(id)?|geneid|{POSITION.pattern}|{DESCRIPTION.pattern}")
# Numbers that scanners, search engines and authors put beside the samples.
STATISTIC = re.compile(
    r".*(detection(p(val(ue)?)?)?|beadstd(err|ev)|avgnbeads|narrays|arraystdev|m(in|ax)signal|abscall)\d*"
    r"|detectionp.*|(peptide|uniquepeptide|razoruniquepeptide|msmscount|sequencecoverage|identificationtype).*"
    r"|score|basemean|aveexpr|log2?(fc|foldchange)|lfcse|[pq]val(ue)?|padj|adjpval|fdr"
)
# Where a table has several quantities for each sample, the first of these is the one to analyse.
QUANTITIES = tuple(
    re.compile(pattern)
    for pattern in (
        r"(max)?lfq",
        r"reporterintensitycorrected",
        r"avgsignal",
        r"(raw|expected|read)counts?|^counts?$",
        r"^intensity$|signal|abundance|quantity|log2",
    )
)
