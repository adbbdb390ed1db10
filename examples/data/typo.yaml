sources:
  orders: {from: orders.csv, delimeter: ";"}
sinks:
  out: {input: orders, to: orders.parquet}
