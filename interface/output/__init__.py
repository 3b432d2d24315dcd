"""What all three products write with: folders, tables, pages, plots and progress."""
