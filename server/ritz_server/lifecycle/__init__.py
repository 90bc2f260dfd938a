"""Starting and stopping a server: its data folder, its address, and the drain."""
