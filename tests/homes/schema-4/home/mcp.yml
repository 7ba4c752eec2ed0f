identity: {display_name: Alice}
