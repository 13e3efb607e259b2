"""What the methods that rest on FFTs share: chains of products and FFTs, and their scratch memory."""
