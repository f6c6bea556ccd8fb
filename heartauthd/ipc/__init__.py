"""The socket: its requests and results, how signal crosses it, and the client."""
