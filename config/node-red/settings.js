module.exports = {
  flowFile: "flows.json",
  flowFilePretty: true,
  // The editor has no password, and whoever reaches it can operate the switches.
  uiHost: "127.0.0.1",
  functionExternalModules: true,
  mqttReconnectTime: 2000,
  telemetry: { enabled: false },
};
