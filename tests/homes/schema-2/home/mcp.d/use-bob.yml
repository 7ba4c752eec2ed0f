xprotocol_sources:
  - name: "bob"
    key: "7c76c9e9d5bff48651a7819888e9dc22ce4cd030636d59cd02c6a4ab023dca7d"
    mcp_tool_prefix: "bob_"
    schema_filter: []
    disclose: false
