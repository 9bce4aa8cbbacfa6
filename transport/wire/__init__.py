"""The bytes on the wire: datagrams and control messages. docs/wire-format.md defines them."""
