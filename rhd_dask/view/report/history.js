// The timeline of a monitoring job's history.

function drawHistory() {
  const { axis, values, alerts, isShared } = data.timeline, parent = emptied("timeline");
  const byMark = new Map(alerts.map((alert) => [alert.mark, alert]));
  const textAt = (k) => {
    const alert = byMark.get(k), value = unpack(values)[k];
    const figure = Number.isNaN(value) ? "no verdict" : `outlyingness ${short(value)}`;
    if (!alert) return `${axis.texts[k]}: ${figure}`;
    const more = alert.count > 1 ? ` (and ${count(alert.count - 1)} more with an alert)` : "";
    return `${isShared ? `${axis.texts[k]}, ${alert.name}` : axis.texts[k]}: ${figure}; ${alert.reason}${more}`;
  };
  const marks = alerts.map(({ mark, colour }) => [mark, colour]);
  const pick = (k) => {
    chosenMark = k;
    at("chosen-time").textContent = textAt(k);
    redrawing(drawHistory);
  };
  drawOutlyingness(parent, axis, unpack(values), { marks, chosen: chosenMark, textAt, pick });
  key(parent, [["#888", "threshold"], ...data.keys]);
  if (isShared) note(parent, "Each point is the most outlying of several curves, those with an alert first.");
  return textAt;
}

let chosenMark = null;
if (data.timeline) {
  const values = unpack(data.timeline.values);
  chosenMark = bestOf(values.keys(), (k) => values[k]) ?? data.timeline.alerts[0]?.mark ?? null;
  const textAt = drawHistory();
  if (chosenMark !== null) at("chosen-time").textContent = `The highest is ${textAt(chosenMark)}`;
  onNewWidth(drawHistory);
}
