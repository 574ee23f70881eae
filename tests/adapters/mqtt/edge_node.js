// An edge node on Eclipse's sparkplug-client: three switches as devices, and the grid as a node metric.
// Arguments: the broker's URL, and the switches' points as JSON. Each line on standard input is
// {device, ...points} to publish as data. Each birth and command is written out as a line of JSON.
const readline = require("readline");
const sparkplug = require("sparkplug-client");

const switches = JSON.parse(process.argv[3]);
const TYPES = { Position: "UInt8", Fault: "Boolean", Lockout: "Boolean", Trip: "Int32", Close: "UInt32" };
const names = Object.keys(TYPES);
const alias = (device, name) => 1 + 10 * Object.keys(switches).indexOf(device) + names.indexOf(name);
const tell = (record) => console.log(JSON.stringify(record));

const client = sparkplug.newClient({
  serverUrl: process.argv[2],
  username: "",
  password: "",
  groupId: "Yard",
  edgeNode: "RTU",
  clientId: `edge-${process.pid}`,
  keepalive: 60,
});

function birth() {
  const metrics = [
    { name: "Node Control/Rebirth", type: "Boolean", value: false },
    { name: "Grid", type: "Boolean", value: true },
  ];
  client.publishNodeBirth({ timestamp: Date.now(), metrics });
  for (const [device, points] of Object.entries(switches)) {
    const declare = (name) => ({ name, alias: alias(device, name), type: TYPES[name], value: points[name] });
    client.publishDeviceBirth(device, { timestamp: Date.now(), metrics: names.map(declare) });
  }
  tell({ born: true });
}

client.on("birth", birth);
client.on("ncmd", ({ metrics }) => {
  if (metrics.some((metric) => metric.name === "Node Control/Rebirth" && metric.value === true)) birth();
});
client.on("dcmd", (device, { metrics: [metric] }) => {
  const name = names.find((each) => alias(device, each) === Number(metric.alias));
  tell({ device, name, type: metric.type, value: metric.value });
});

const input = readline.createInterface({ input: process.stdin });
input.on("close", () => process.exit());
input.on("line", (line) => {
  const { device, ...points } = JSON.parse(line);
  Object.assign(switches[device], points);
  const metrics = Object.entries(points).map(([name, value]) => ({ alias: alias(device, name), type: TYPES[name], value }));
  client.publishDeviceData(device, { timestamp: Date.now(), metrics }, { compress: device === "TIE" });
});
