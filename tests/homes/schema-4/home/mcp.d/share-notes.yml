mcp_sources:
  - name: "notes"
    xprotocol_namespace: "notes"
    command: "mock-mcp ."
    cwd: "@HOME@"
    env: {"PATH":"@PROGRAMS@","SHELF":"top"}
    disclose: false
