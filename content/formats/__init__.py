"""How content is described and numbered. Nothing here touches a disk."""
