"""All that exists only to open the files of earlier releases."""
