// Looks a pair up in the index that pair_index.py packs. Names only ever become text nodes.
(() => {
  const index = JSON.parse(document.getElementById("index").textContent);
  const boxes = ["origin", "destination"].map((id) => document.getElementById(id));
  const found = document.getElementById("found");

  const element = (tag, ...children) => {
    const made = document.createElement(tag);
    made.append(...children);
    return made;
  };

  async function unpack([name, text]) {
    const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
    const buffer = await new Response(stream).arrayBuffer();
    return [name, name === "trips" ? new Uint32Array(buffer) : new Uint16Array(buffer)];
  }
  const unpacked = Promise.all(Object.entries(index.columns).map(unpack)).then(Object.fromEntries);

  // The station of that very name, or else the only one whose name holds the text.
  function station(typed) {
    const text = typed.trim().toLowerCase();
    const names = index.stations.map((name) => name.toLowerCase());
    const exact = index.stations.includes(typed) ? index.stations.indexOf(typed) : names.indexOf(text);
    const partial = names.filter((name) => name.includes(text));
    return exact < 0 && partial.length === 1 ? names.indexOf(partial[0]) : exact;
  }

  function paths(columns, pair) {
    const sum = (values, end) => values.subarray(0, end).reduce((total, n) => total + n, 0);
    const first = sum(columns.paths, pair);
    const kinds = ["share_before", "share"].filter((kind) => kind in columns);
    const header = ["Path", ...(kinds.length > 1 ? ["Before", "After"] : ["Share"])];
    const rows = [element("tr", ...header.map((name) => element("th", name)))];
    const route = (path, withWay) => {
      const cell = element("td");
      for (let leg = sum(columns.legs, path), end = leg + columns.legs[path]; leg < end; leg++) {
        const [next, last] = [columns.towards, columns.alight].map((stop) => index.stations[stop[leg]]);
        const way = withWay && next !== last ? ` by ${next}` : "";
        cell.append(element("em", index.lines[columns.line[leg]]), `${way} to ${last}`, leg + 1 < end ? ", " : "");
      }
      return cell;
    };
    const all = Array.from({ length: columns.paths[pair] }, (_, n) => first + n);
    const plain = all.map((path) => route(path, false).textContent);
    for (const path of all) {
      // The two ways round a loop would read the same.
      const twins = plain.filter((text) => text === plain[path - first]).length > 1;
      const shares = kinds.map((kind) => element("td", `${(columns[kind][path] / 10).toFixed(1)}%`));
      rows.push(element("tr", route(path, twins), ...shares));
    }
    return element("table", ...rows);
  }

  async function show() {
    const columns = await unpacked;
    const ends = boxes.map((box) => station(box.value));
    if (ends.includes(-1)) {
      found.replaceChildren(element("p", "Type or pick two stations."));
      return;
    }
    const between = ends.map((end) => index.stations[end]).join(" → ");
    const pair = columns.origin.findIndex((at, n) => at === ends[0] && columns.destination[n] === ends[1]);
    if (pair < 0) {
      const why = index.is_whole ? "no trip was seen" : "too few trips to be listed here; see path_shares.csv";
      found.replaceChildren(element("p", `${between}: ${why}.`));
      return;
    }
    const trips = columns.trips[pair];
    const count = `${trips.toLocaleString("en")} ${trips === 1 ? "trip" : "trips"}`;
    found.replaceChildren(element("p", `${between}: ${count}.`), paths(columns, pair));
  }

  document.getElementById("stations").append(...index.stations.map((name) => new Option("", name)));
  boxes.forEach((box, end) => (box.value = index.stations[index.example[end]]));
  document.getElementById("search").addEventListener("input", show);
  document.getElementById("search").addEventListener("submit", (event) => event.preventDefault());
  show();
})();
