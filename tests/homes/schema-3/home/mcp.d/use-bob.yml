xprotocol_sources:
  - name: "bob"
    key: "62515763a3980066a3bfd129eaa3ae28d4437b19a28ec383927de1167962eefd"
    mcp_tool_prefix: "bob_"
    schema_filter: []
    disclose: false
