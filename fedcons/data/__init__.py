"""Internal: read a site's file, agree on columns with the other sites, and encode it."""
