for (const [id, plot] of Object.entries(JSON.parse(document.getElementById("plots").textContent))) {
  Plotly.newPlot(id, plot.data, plot.layout, { displayModeBar: false, responsive: true });
}
