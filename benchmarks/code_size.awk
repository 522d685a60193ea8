# Reads `nm --size-sort` of embedded.cpp. A form's code is its step, what it keeps out of line, and
# the code for gaps that all forms share.
BEGIN { split("covariance joseph information sqrt", names) }
/step<Textbook>/ { size["textbook Eigen"] += $1 }
/step<kalmix::ConstantGain/ { size["constant gain"] += $1 }
/step<kalmix::KalmanFilter/ {
  form = substr($0, index($0, "Form)") + 5, 1)
  name = names[form + 1]
  size[name] += $1
  next
}
/detail::InformationForm/ { size["information"] += $1; next }
/detail::SquareRootForm/ { size["sqrt"] += $1; next }
/detail::CovarianceForm<.*>, true>/ { size["joseph"] += $1; next }
/detail::CovarianceForm/ { size["covariance"] += $1; next }
/detail::(Sensor|Score|Ldl<float, 2>)/ { shared += $1 }
END {
  for (i in names) { name = names[i]; size[name] += shared }
  for (name in size) printf "Code of a step, %s: %d bytes\n", name, size[name]
}
