library(gee)
library(geepack)
trial <- subset(MASS::epil, subject != 49)

marginal <- gee(y ~ lbase * trt + lage + V4, id = subject, data = trial,
                family = poisson, corstr = "AR-M", Mv = 1)
print(summary(marginal))

fit <- geeglm(y ~ lbase * trt + lage + V4, family = poisson, data = trial,
              id = subject, corstr = "exchangeable")
print(summary(fit))
print(anova(fit))
smaller <- update(fit, . ~ . - V4 - lbase:trt)
print(anova(fit, smaller))

ratios <- broom::tidy(smaller, conf.int = TRUE, exponentiate = TRUE)[-1]
information <- QIC(smaller)
patients <- data.frame(lbase = 0, lage = 0, trt = c("placebo", "progabide"))
expected <- predict(smaller, patients, type = "response")
