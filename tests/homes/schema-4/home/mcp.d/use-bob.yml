xprotocol_sources:
  - name: "bob"
    key: "fbad9396ac46a139aa2d49ba65322a7d798e28f0cc2db2da4daa69d3038cde46"
    mcp_tool_prefix: "bob_"
    schema_filter: []
    disclose: false
